from studies import main
from validation import accuracy, mix, ranges

if __name__ == "__main__":
    main([accuracy, mix, ranges])
