"""What a user can ask for, from the input to the files written."""
