// From 3.23, Valgrind reports descriptors in its XML and counts them as errors.
import { defineLeakKindTests } from '../programs/leak-kinds.js'
import { defineRepeatedErrorTests } from '../programs/repeated-errors.js'

defineLeakKindTests()
defineRepeatedErrorTests()
