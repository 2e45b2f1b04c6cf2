from wedgecal.cli import main

main()
