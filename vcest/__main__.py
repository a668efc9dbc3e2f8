from vcest.cli.main import main

main(prog_name="vcest")
