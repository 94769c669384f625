"""What each mode stores, and the formats that it stores it in."""
