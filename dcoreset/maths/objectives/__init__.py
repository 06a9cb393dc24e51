"""What is minimised: losses, penalties, and the regression that pairs them."""
