from studies import main
from validation import accuracy, awkward, bayes, ensemble, mix, properties, ranges, reinsurance, triangles

if __name__ == "__main__":
    main([ensemble, awkward, accuracy, bayes, mix, ranges, reinsurance, triangles, properties])
