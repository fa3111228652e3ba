"""The commit's steps on S3, where nothing can be renamed or locked."""
