"""The joint likelihood of tables that count the same events, and its elimination over a tree of places."""
