"""Models, uncertainty descriptions, errors and input checks: the layer everything else imports."""
