"""The quick path, which sends the most frequent requests for a part of boto3's processor time."""
