import { compareCases } from './compare.js'

compareCases('memory')
