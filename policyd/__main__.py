from policyd.cli import main

main(prog_name="mailtoll")
