from studies import main
from validation import accuracy, bayes, ensemble, mix, properties, ranges, reinsurance

if __name__ == "__main__":
    main([ensemble, accuracy, bayes, mix, ranges, reinsurance, properties])
