import { defineRepeatedErrorTests } from './repeated-errors.js'

defineRepeatedErrorTests()
