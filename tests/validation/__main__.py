from studies import main
from validation import accuracy, bayes, mix, properties, ranges

if __name__ == "__main__":
    main([accuracy, bayes, mix, ranges, properties])
