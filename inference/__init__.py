"""What we ask of any model. Nothing here names an aircraft or a valve."""
