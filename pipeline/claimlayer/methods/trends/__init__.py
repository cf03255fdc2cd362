"""Changes through time, apart from any method or kind of evidence.

paths      the forms that a change may take, such as a step at some date
weighing   how likely each form is, given the cells of a triangle
"""
