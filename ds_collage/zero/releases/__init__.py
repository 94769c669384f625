"""What differs between DeepSpeed's releases, chosen by what a release has."""
