"""Tables, times and functions in the forms that users give them."""
