"""`series`: one certified solve for each row of a profile table."""
