"""An archive kept in view, for a program that is asked again and again and must answer at once."""
