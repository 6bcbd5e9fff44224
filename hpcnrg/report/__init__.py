"""What a result looks like: its summary, its own pictures, and pictures made to order."""
