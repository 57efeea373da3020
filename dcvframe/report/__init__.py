"""What people read: plots, tables and the HTML report."""
