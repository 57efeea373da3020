"""What serves only policies of earlier formats. No new policy has any of it."""
