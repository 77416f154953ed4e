"""One function for each user job: a model plus inference gives a result."""
