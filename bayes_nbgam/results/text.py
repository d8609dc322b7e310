Text=describe_model=None
