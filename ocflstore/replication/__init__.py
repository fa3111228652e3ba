"""What one root's copy of an object needs from another's: observe, decide, apply and describe."""
