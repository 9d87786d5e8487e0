"""What the commands that measure speed, memory and accuracy share."""
