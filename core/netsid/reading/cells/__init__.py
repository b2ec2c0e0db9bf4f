"""What one cell may say: a number, a date, or a known word."""
