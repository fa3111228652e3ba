"""What the tests share: oracles, servers and fault injection."""
