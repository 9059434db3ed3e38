import { compareCases } from './compare.js'

compareCases('linking')
