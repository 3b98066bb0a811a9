"""What the user declared, and one period of it. Nothing here knows of a solver."""
