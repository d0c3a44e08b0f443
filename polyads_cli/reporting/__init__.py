"""Tables, tests, files and plots made from results."""
