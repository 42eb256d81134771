"""The slow methods, behind one contract. They know nothing of how a fast problem is solved."""
