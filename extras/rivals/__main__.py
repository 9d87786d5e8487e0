from extras.rivals.contest import main

main()
