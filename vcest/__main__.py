from vcest.cli.main import main

main()
