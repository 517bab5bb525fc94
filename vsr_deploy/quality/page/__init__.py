"""The self-contained HTML page that `compare` and `preview` both write."""
