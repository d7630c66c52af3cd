"""Tables that do not say what they hold: how they are found, guessed at and read."""
