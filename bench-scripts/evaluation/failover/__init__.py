"""What the other players see when one fails, and that nobody is suspended when none does."""
