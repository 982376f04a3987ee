"""Linear algebra on vectors that are spread over ranks."""
