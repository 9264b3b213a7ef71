from torchiqa.cli import main

main()
