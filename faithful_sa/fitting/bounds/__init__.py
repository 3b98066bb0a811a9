"""How a fit is judged: the value of its policy below, and a dual bound above."""
