"""Amazon S3 and servers like it, through boto3."""
