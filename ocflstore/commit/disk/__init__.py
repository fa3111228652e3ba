"""The commit's steps where there are folders, locks and an atomic rename."""
