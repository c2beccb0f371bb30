"""The diagnostic report: findings in plain words, an overview panel and a page of HTML."""
