"""Taking payment for holds. Each way to pay is one module."""
