from studies import main
from validation import accuracy, bayes, mix, ranges

if __name__ == "__main__":
    main([accuracy, bayes, mix, ranges])
