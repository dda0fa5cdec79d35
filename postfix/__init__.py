"""The main.cf and master.cf lines that wire mailtoll into Postfix."""
