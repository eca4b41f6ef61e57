"""From a file to a table, an array, or a collection of them. Nothing here unpickles."""
