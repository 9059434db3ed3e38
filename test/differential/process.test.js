import { compareCases } from './compare.js'

compareCases('process')
