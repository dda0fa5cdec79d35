from inboxd.cli import main

main(prog_name="mailtoll-inbox")
