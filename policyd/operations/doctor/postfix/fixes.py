APPLY = "run `mailtoll postfix-config --apply`"
