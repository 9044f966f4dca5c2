"""The one loop that every scheme shares. It knows no scheme or operator by name."""
