"""The night: all the jobs in their order, by a policy. It has no judgement of its own."""
