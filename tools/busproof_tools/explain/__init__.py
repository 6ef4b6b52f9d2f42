"""The evidence behind one fine."""
