from studies import main
from validation import accuracy, ranges

if __name__ == "__main__":
    main([accuracy, ranges])
