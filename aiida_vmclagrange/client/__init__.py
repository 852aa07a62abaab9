"""This package acts on an AiiDA profile from outside: it sets up codes, launches, queries and exports."""
