from extras.rivals.contest import main

if __name__ == "__main__":
    main()
