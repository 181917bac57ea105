"""What version 2 adds behind the first network: it parts kick from bass anew, and shuts out false drums."""
