"""Result tables, and how they are shown and saved."""
