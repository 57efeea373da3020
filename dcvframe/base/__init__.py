"""What every stage needs: errors, limits, stored formats and the plugin registry."""
